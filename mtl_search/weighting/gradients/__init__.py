"""What the methods that combine the tasks' gradients are built on."""
