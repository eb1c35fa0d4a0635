"""Reading the files that training and other libraries leave, and analyzing them."""
