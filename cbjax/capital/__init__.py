"""What a fit implies: simulated claims, risk measures, sensitivities and layers."""
