{{- $name := include "tallylock.name" . }}
{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "tallylock.serviceAccount" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
rules:
  # It patches objects only to add and remove its finalizer.
  - apiGroups: [tallylock.dev]
    resources: [locks, counters, stores]
    verbs: [list, watch, patch]
  # A namespace's default Store.
  - apiGroups: [tallylock.dev]
    resources: [stores]
    verbs: [create]
  - apiGroups: [tallylock.dev]
    resources: [locks/status, counters/status, stores/status]
    verbs: [patch]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  # A sidecar's resources must fit them.
  - apiGroups: ['']
    resources: [limitranges]
    verbs: [list, watch]
  {{- if not .Values.clusterId }}
  # Its UID identifies the cluster.
  - apiGroups: ['']
    resources: [namespaces]
    resourceNames: [kube-system]
    verbs: [get]
  {{- end }}
  {{- if not .Values.webhook.certManager.enabled }}
  # To publish the webhook's certificate authority.
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ $name | quote }}]
    verbs: [get, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "tallylock.metadata" . | nindent 2 }}
rules:
  # Kubernetes cannot restrict create by name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name | quote }}]
    verbs: [get, update]
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [{{ $name }}-webhook]
    verbs: [get{{ if not .Values.webhook.certManager.enabled }}, update{{ end }}]
{{- range $kind := list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name | quote }}
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "tallylock.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name | quote }}
subjects:
  - kind: ServiceAccount
    name: {{ include "tallylock.serviceAccount" $ | quote }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
