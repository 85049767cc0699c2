"""Make a nonconvex objective linear or convex, by adding products that vanish where it matters.

A leader is often paid a price times a quantity. At every feasible point, the two members of a pair
have the product zero, and so has an equality's residual with any variable. So for any multiples,

    f(x) + sum(multiple * left(x) * right(x))

is the same objective. Strong duality is one such sum, and the linear profit of a strategic producer
(Ruiz and Conejo, 2009) is another. Here the multiples are solved for, so the program need not be
known as any follower's conditions.

`partners` chooses the products, `multiples` finds their multiples, and `objective` checks the sum
and brings the answer back.
"""
