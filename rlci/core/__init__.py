"""What every other package builds on: results, options, the protocol, compilation and files."""
