"""What the steps of one build do, around the object that they share."""
