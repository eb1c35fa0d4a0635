"""All that exists only for programs, files and pickles of earlier releases."""
