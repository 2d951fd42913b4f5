"""The ARMA family: immigrants, their MA bursts and AR self-excitation."""
