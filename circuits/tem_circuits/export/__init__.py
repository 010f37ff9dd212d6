"""The board on paper: parts lists, a schematic, and a KiCad project, all from its netlist."""
