"""AMEn."""
