"""Everything in the state directory. docs/durability.md has the layout of each file."""
