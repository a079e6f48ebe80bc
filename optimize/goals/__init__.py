"""The goal language: text is parsed into expression trees, which objectives and limits hold."""
