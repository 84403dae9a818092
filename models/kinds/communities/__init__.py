"""Groups and influence from who posted when (Tran ch. 3, NetCodec)."""
