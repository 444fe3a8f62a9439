"""Sums of penalties, and the rules that give some of them a prox in closed form."""
