{{- if .Values.dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ printf "%s-dashboard" (include "tallylock.name" .) | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
    {{- with .Values.dashboard.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
data:
  tallylock.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
