apiVersion: v1
kind: Service
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "tallylock.selector" . | nindent 4 }}
  ports:
    - { name: webhook, port: 7443, targetPort: webhook }
    - { name: admin, port: 7422, targetPort: admin }
