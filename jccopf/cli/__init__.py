"""The jccopf command."""
