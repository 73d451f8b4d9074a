"""Search, clipping, exchange between ranks and projection. It knows no oceanography."""
