"""How a sweep sees its input: contracted with a sketch from the right, or pushed from the left."""
