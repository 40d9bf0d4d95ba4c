SDPProjection = tracking_layer = None
