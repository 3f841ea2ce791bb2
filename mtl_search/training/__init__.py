"""The built-in PyTorch trainer."""
