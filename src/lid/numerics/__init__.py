"""Mathematics that several families of stages share."""
