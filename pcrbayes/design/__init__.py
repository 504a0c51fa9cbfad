"""From the wells table to a screened, indexed design, with the options that define its model."""
