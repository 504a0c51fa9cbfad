"""What real wells add to the paper: the law of a well, the prior of a quantity, and their draws."""
