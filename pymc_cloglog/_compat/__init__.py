"""Every use of a private part of PyMC. Each has a test that fails when that part changes."""
