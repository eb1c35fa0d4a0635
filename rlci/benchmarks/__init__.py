"""`benchmark`: what a table of algorithms, tasks and training runs comes to."""
