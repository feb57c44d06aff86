"""The Dirichlet-process Gaussian mixture. `fit` joins the stages, and each other module holds one of them."""
