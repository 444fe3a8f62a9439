"""The method for f(x) + g(x) + Σ h(Kx), where g and each h have a prox in closed form."""
