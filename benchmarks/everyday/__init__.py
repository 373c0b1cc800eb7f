"""The models that users bring first. Each is a class with its data, our model, and a reformulation by hand."""
