"""The method for f(x) + g(x) + Σ h(Kx), where the sum of the penalties has no prox in closed form."""
