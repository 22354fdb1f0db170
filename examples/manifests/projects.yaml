# Each tenant may have 100 projects, and the tenant acme 500.
apiVersion: tallylock.dev/v1alpha1
kind: Counter
metadata:
  name: projects
spec:
  limit: 100
  overrides:
    acme: 500
