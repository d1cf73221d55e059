"""Pictures. Each module makes a Matplotlib figure, and `canvas.save` writes it."""
