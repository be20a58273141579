"""The commands' exit statuses. A signal gives 128 plus its number."""

DID_NOT_HOLD = 1  # an expectation, a replay, a model or a design failed its test
BAD_INPUT = 2  # the command was refused, and nothing was energised
FAULT = 3  # the run ended on a trip or a fault, or an output is not confirmed safe
