"""The error rates of each method on a simulation of a study, and the advice that follows."""
