"""The file, and the parts of a document that every fit shares. Each fit writes its own."""
