{{- if .Values.networkPolicy.enabled }}
# Egress stays open: the API server and AWS have no fixed addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "tallylock.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7443, protocol: TCP }]
      {{- with .Values.networkPolicy.webhookFrom }}
      from: {{ toJson . }}
      {{- end }}
    - ports: [{ port: 7422, protocol: TCP }]
      {{- with .Values.networkPolicy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
{{- end }}
