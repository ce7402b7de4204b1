"""Everything in the state directory. docs/formats.md has the layout of each file."""
