"""The paper's recipe: Adam, its regulariser and its pose schedule."""
