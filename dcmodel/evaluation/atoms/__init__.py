"""One file for each family of atoms: the operations, and the rules that lower atoms to them."""
