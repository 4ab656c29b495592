"""IQ recordings: SigMF, WAV and bare sample files."""
