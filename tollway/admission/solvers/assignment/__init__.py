"""Batches of single functions, with no link capacity and no delay bound.

Request i has the function f(i), of size s(f), and earns p(i, d) on an existing instance in the
data centre d. A new instance costs c(f, d). With x(i, d) = 1 for an idle instance and y(i, d) = 1
for a new one, every algorithm here solves this generalized assignment problem (GAP):

    maximise    Σ p(i, d) x(i, d) + Σ (p(i, d) − c(f(i), d)) y(i, d)
    subject to  Σ over d of x(i, d) + y(i, d)  ≤ 1            for each request
                Σ over i with f(i) = f of x(i, d) ≤ idle(f, d)   for each function and data centre
                Σ over i of s(f(i)) y(i, d)    ≤ free(d)      for each data centre

It is the program (2) to (7) of Ma, Liang, Huang and Guo. Costs are given for n requests, F
functions and V data centres.
"""
