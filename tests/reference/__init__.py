"""The independent checker and the IPOPT baseline. They share no code with jccopf."""
