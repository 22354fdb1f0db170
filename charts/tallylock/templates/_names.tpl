{{/* The operator finds its Lease, Service, Secret and webhook by this name. */}}
{{- define "tallylock.name" -}}
{{- .Values.fullnameOverride | default .Release.Name -}}
{{- end -}}

{{- define "tallylock.serviceAccount" -}}
{{- .Values.serviceAccount.name | default (include "tallylock.name" .) -}}
{{- end -}}

{{- define "tallylock.image" -}}
{{- $repository := required "set image.repository to where you pushed the image; see docs/install.md" .Values.image.repository -}}
{{- if .Values.image.digest -}}
{{ $repository }}@{{ .Values.image.digest }}
{{- else -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end -}}

{{- define "tallylock.selector" -}}
app.kubernetes.io/name: tallylock
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "tallylock.labels" -}}
{{ include "tallylock.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* The metadata of a namespaced object that has the common name. */}}
{{- define "tallylock.metadata" -}}
name: {{ include "tallylock.name" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "tallylock.labels" . | nindent 2 }}
{{- end -}}
