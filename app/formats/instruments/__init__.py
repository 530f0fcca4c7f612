"""The formats that microscopes and scanners write. Each needs a library from an extra."""
