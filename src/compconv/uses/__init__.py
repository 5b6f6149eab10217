"""Thin layers over the domains: wavelets, matched filters, template banks and varying PSFs."""
