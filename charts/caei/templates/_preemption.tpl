{{- define "caei.stopsAll" -}}
{{ if and .Values.config.preemption (eq (dig "preemptionScope" "jobs" .Values.config) "all") }}true{{ end }}
{{- end }}

{{/* A rule for each API whose jobs caei may stop. Takes the root and the rules' other fields. */}}
{{- define "caei.stoppableResources" -}}
- {apiGroups: [batch], resources: [jobs], {{ last . }}}
{{- if include "caei.stopsAll" (first .) }}
- {apiGroups: [jobset.x-k8s.io], resources: [jobsets], {{ last . }}}
- {apiGroups: [trainer.kubeflow.org], resources: [trainjobs], {{ last . }}}
- {apiGroups: [kubeflow.org], resources: [pytorchjobs, tfjobs, xgboostjobs, paddlejobs, jaxjobs, mpijobs], {{ last . }}}
- {apiGroups: [ray.io], resources: [rayjobs], {{ last . }}}
{{- end }}
{{- end }}
