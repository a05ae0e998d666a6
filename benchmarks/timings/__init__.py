"""Times and memory, alone and beside other libraries. They need an idle machine."""
