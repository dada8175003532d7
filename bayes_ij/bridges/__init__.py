"""What is asked of a model of another library, behind one protocol."""
