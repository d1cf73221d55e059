"""What every model is made of: fields, features, labels and the base classes."""
