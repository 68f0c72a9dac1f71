"""RMS, harmonics and THD over 10/12-cycle windows."""
