{{- if .Values.config.preemption }}
{{- $name := printf "%s-preemption" (include "caei.name" .) }}
{{- $account := printf "system:serviceaccount:%s:%s" .Release.Namespace (include "caei.name" .) }}
{{- /* RBAC cannot limit a patch to some fields. */}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [batch], apiVersions: [v1], operations: [UPDATE], resources: [jobs]}
  variables:
    - name: isCaei
      expression: request.userInfo.username in ['{{ $account }}', '{{ $account }}-release']
    - name: ours
      expression: "['caei.dev/suspended-for', 'caei.dev/preemptions']"
    - name: notes
      expression: object.metadata.?annotations.orValue({})
    - name: oldNotes
      expression: oldObject.metadata.?annotations.orValue({})
    - name: isSuspended
      expression: object.spec.?suspend.orValue(false)
    - name: wasSuspended
      expression: oldObject.spec.?suspend.orValue(false)
    - name: isHeld
      expression: "'caei.dev/suspended-for' in variables.notes"
    - name: wasHeld
      expression: "'caei.dev/suspended-for' in variables.oldNotes"
  validations:
    - expression: >-
        !variables.isCaei || [[dyn(object), dyn(oldObject)], [dyn(oldObject), dyn(object)]].all(two,
        two[0].spec.all(key, key == 'suspend' || two[0].spec[?key] == two[1].spec[?key])
        && ['labels', 'finalizers', 'ownerReferences'].all(key,
        two[0].metadata[?key] == two[1].metadata[?key])
        && two[0].metadata.?annotations.orValue({}).all(key, key in variables.ours
        || two[0].metadata.?annotations[?key] == two[1].metadata.?annotations[?key]))
      message: caei may change only a Job's suspend field and its own annotations
      reason: Forbidden
    - expression: >-
        !variables.isCaei || (variables.wasHeld ? !variables.isHeld
        && (variables.wasSuspended || !variables.isSuspended)
        : variables.isHeld && variables.isSuspended && !variables.wasSuspended)
      message: caei may only suspend a running Job, with its annotation, and resume one that has it
      reason: Forbidden
    - expression: >-
        !variables.isCaei || variables.wasHeld || !(request.namespace in
        {{ append .Values.gating.excludedNamespaces .Release.Namespace | uniq | toJson }}
        || namespaceObject.metadata.?annotations[?'caei.dev/preemptible'].orValue('') == 'false')
      message: caei may suspend no Job in this namespace
      reason: Forbidden
    - expression: >-
        variables.isCaei || variables.ours.all(key,
        !(key in variables.notes) || variables.notes[?key] == variables.oldNotes[?key])
        || authorizer.group('caei.dev').resource('admission').namespace(request.namespace)
        .check('bypass').allowed()
      message: only caei may write the annotations caei.dev/suspended-for and preemptions
      reason: Forbidden
    # Undone before the Job controller has seen it, a suspension would stop nothing.
    - expression: >-
        variables.isCaei || !variables.wasHeld || !variables.wasSuspended
        || (variables.isHeld && variables.isSuspended) || oldObject.status.?active.orValue(0) == 0
        || authorizer.group('caei.dev').resource('admission').namespace(request.namespace)
        .check('bypass').allowed()
      message: caei is stopping this Job; try again once it has no active pods
      reason: Forbidden
    # Suspending a suspended Job leaves no trace, so caei would resume it against its user's will.
    - expression: "variables.isCaei || !variables.isHeld || !variables.isSuspended || object != oldObject"
      message: >-
        caei has suspended this Job, and will resume it. To keep it suspended, remove its
        annotation caei.dev/suspended-for
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
