{{- $name := include "tallylock.name" . }}
{{- $certManager := .Values.webhook.certManager }}
{{- if $certManager.enabled }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
spec:
  secretName: {{ $name }}-webhook
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  issuerRef: {{ $certManager.issuerRef | default (dict "kind" "Issuer" "name" $name) | toJson }}
{{- if not $certManager.issuerRef }}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
spec:
  selfSigned: {}
{{- end }}
{{- else }}
# The operator fills this in, so it needs no right to create Secrets.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-webhook
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
type: Opaque
{{- end }}
