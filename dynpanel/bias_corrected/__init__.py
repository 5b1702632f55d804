"""The bias-corrected method of moments of Breitung, Kripfganz and Hayakawa (2022)."""
