"""The field trial: small random cases with the flaws that real instruments have."""
