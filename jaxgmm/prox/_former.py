"""The former hooks of a penalty, in terms of its capabilities, until their users have moved."""
# mypy: ignore-errors
# ruff: noqa


class FormerHooks:
    _convex = property(lambda self: self._traits.convex)
    _has_value = property(lambda self: self._traits.has_value)
    _separable = property(lambda self: self._traits.separable)
    _indicator = property(lambda self: self._traits.indicator)
    _polyhedral = property(lambda self: self._traits.polyhedral)
    _has_jacobian = property(lambda self: self._traits.has_jacobian)
    _calls_user = property(lambda self: self._traits.calls_user)
    _may_spare = property(lambda self: self._path.may_spare)

    def _changes(self, old, new):
        return self._difference and self._difference.terms(old, new)

    def _face(self, x):
        return self._faces and self._faces.at(x)

    def _cell(self, x):
        return self._faces.bounds(x)

    def _restricted(self, rows, x):
        return self._faces.restrict(rows, x)

    def _surplus(self, z):
        return self._screening and self._screening.kkt_violation(z)

    def _has_dual(self, x):
        return self._dual is not None and self._dual.exists(x)

    def _dual_scale(self, z):
        return self._dual.scale(z)

    def _dual_gap(self, x, z):
        return self._dual.gap(x, z)

    def _with_alpha(self, alpha):
        return self._require_path().at(alpha)

    def _alpha_max(self, z):
        return self._require_path().alpha_max(z)
