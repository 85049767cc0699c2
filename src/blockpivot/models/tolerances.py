"""What the checks count as rounding, whatever `tol` is. docs/statuses.md states these for users."""

from sys import float_info

EPSILON = float_info.epsilon
# A residual this small beside its terms is what storing an exact solution leaves, with a margin
# for the errors of the sum itself.
ROUNDING = 8 * EPSILON
# Limits that users compute, or take from another solver, carry the errors of many operations.
ROW_ROUNDING = 1e-12
# Computed models hold limits such as 4e-16 where zero is meant. No row with a term above this is
# taken for such a one.
FAINT = 1e-10
# A bound's dual above this share of its terms outweighs any slope that their rounding could hide.
FIRMLY_HELD = 1e-9
