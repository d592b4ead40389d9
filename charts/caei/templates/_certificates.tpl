{{/* For cert-manager. The CA is long-lived, so a renewal never parts the certificate from the bundle. */}}
{{- define "caei.certificates" }}
{{- $labels := include "caei.labels" .root | fromYaml }}
{{- $ca := printf "%s-ca" .name }}
{{- $objects := list
  (list "Issuer" $ca (dict "selfSigned" dict))
  (list "Certificate" $ca (dict "isCA" true "commonName" "caei" "secretName" $ca "duration" "87600h" "issuerRef" (dict "name" $ca)))
  (list "Issuer" .name (dict "ca" (dict "secretName" $ca)))
  (list "Certificate" .name (dict (.isAddress | ternary "ipAddresses" "dnsNames") (list .host) "secretName" .secret "issuerRef" (dict "name" .name))) }}
{{- range $objects }}
---
apiVersion: cert-manager.io/v1
kind: {{ index . 0 }}
metadata:
  name: {{ index . 1 }}
  namespace: {{ quote $.root.Release.Namespace }}
  labels: {{ toJson $labels }}
spec: {{ index . 2 | toJson }}
{{- end }}
{{- end }}
