"""From costs to labels: the Potts problem, its step sizes, one loop and the certificate."""
