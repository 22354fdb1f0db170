# One request at a time works on an order. The same trace may take the key again in any service.
apiVersion: tallylock.dev/v1alpha1
kind: Lock
metadata:
  name: orders
spec:
  ttl: 30s
  maxHold: 1h
