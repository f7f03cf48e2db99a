"""What users state: the `Model`, its priors, and the defaults that fill it in."""
