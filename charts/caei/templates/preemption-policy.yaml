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
    resourceRules: {{- include "caei.stoppableResources" (list . "apiVersions: ['*'], operations: [UPDATE]") | nindent 6 }}
  variables:
    - name: isCaei
      expression: request.userInfo.username in ['{{ $account }}', '{{ $account }}-release']
    - name: ours
      expression: "['caei.dev/suspended-for', 'caei.dev/preemptions']"
    - name: mayBypass
      expression: >-
        authorizer.group('caei.dev').resource('admission').namespace(request.namespace)
        .check('bypass').allowed()
    - name: notes
      expression: object.metadata.?annotations.orValue({})
    - name: oldNotes
      expression: oldObject.metadata.?annotations.orValue({})
    - name: isJob
      expression: request.resource.group == 'batch'
    - name: hasRunPolicy
      expression: request.resource.group == 'kubeflow.org'
    # What holds the suspend field: now, and before.
    - name: terms
      expression: >-
        [object, oldObject].map(it, variables.hasRunPolicy ? it.spec.?runPolicy.orValue({}) : it.spec)
    - name: isSuspended
      expression: variables.terms[0].?suspend.orValue(false)
    - name: wasSuspended
      expression: variables.terms[1].?suspend.orValue(false)
    - name: growth
      expression: >-
        variables.isJob ? object.spec.?parallelism.orValue(1) - oldObject.spec.?parallelism.orValue(1) : 0
    # The end of the note on a Job that has given back pods: the parallelism to restore.
    - name: restores
      expression: >-
        [variables.notes, variables.oldNotes].map(it, it[?'caei.dev/suspended-for'].orValue('')
        .find('"parallelism":[0-9]+}$').find('[0-9]+'))
    - name: hasNote
      expression: "'caei.dev/suspended-for' in variables.notes"
    - name: hadNote
      expression: "'caei.dev/suspended-for' in variables.oldNotes"
    - name: isStopping
      expression: >-
        variables.isJob ? oldObject.status.?active.orValue(0) > (variables.wasSuspended ? 0
        : oldObject.spec.parallelism) && (variables.wasSuspended || variables.restores[1] != '')
        : variables.wasSuspended && !(oldObject.?status.?conditions.orValue([])
        .filter(it, it.status == 'True').map(it, it.type)
        + [oldObject.?status.?jobDeploymentStatus.orValue('')])
        .exists(it, it in ['Suspended', 'Complete', 'Completed', 'Succeeded', 'Failed'])
    - name: manager
      expression: request.?options.?fieldManager.orValue('')
  validations:
    - expression: >-
        !variables.isCaei || [[dyn(object), dyn(oldObject)], [dyn(oldObject), dyn(object)]].all(two,
        two[0].spec.all(key, two[0].spec[?key] == two[1].spec[?key]
        || key == (variables.hasRunPolicy ? 'runPolicy' : 'suspend')
        {{- if include "caei.stopsAll" . }}
        || (key == 'parallelism' && variables.isJob)
        {{- end }})
        && ['labels', 'finalizers', 'ownerReferences'].all(key,
        two[0].metadata[?key] == two[1].metadata[?key])
        && two[0].metadata.?annotations.orValue({}).all(key, key in variables.ours
        || two[0].metadata.?annotations[?key] == two[1].metadata.?annotations[?key]))
        && (!variables.hasRunPolicy || variables.terms.all(one, one.all(key, key == 'suspend'
        || variables.terms[0][?key] == variables.terms[1][?key])))
      message: caei may change only a job's suspend field, a Job's parallelism and its own annotations
      reason: Forbidden
    - expression: >-
        !variables.isCaei || variables.growth < 0 || (variables.hadNote ? !variables.hasNote
        && (variables.wasSuspended || !variables.isSuspended)
        : variables.hasNote && variables.isSuspended && !variables.wasSuspended)
      message: caei may only suspend a running Job, with its annotation, and resume one that has it
      reason: Forbidden
    - expression: >-
        !variables.isCaei || variables.growth == 0 || (variables.isSuspended == variables.wasSuspended
        && (variables.growth > 0
        ? !variables.hasNote && variables.restores[1] == string(object.spec.parallelism)
        : variables.restores[0] != ''
        && variables.restores[0] in [string(oldObject.spec.parallelism), variables.restores[1]]))
      message: caei may only lower a Job's parallelism, with a note of it, and restore what it noted
      reason: Forbidden
    - expression: >-
        !variables.isCaei || !variables.hasNote || !(request.namespace in
        {{ append .Values.gating.excludedNamespaces .Release.Namespace | uniq | toJson }}
        || namespaceObject.metadata.?annotations[?'caei.dev/preemptible'].orValue('') == 'false')
      message: caei may suspend no Job in this namespace
      reason: Forbidden
    - expression: >-
        variables.isCaei || variables.ours.all(key,
        !(key in variables.notes) || variables.notes[?key] == variables.oldNotes[?key])
        || variables.mayBypass
      message: only caei may write the annotations caei.dev/suspended-for and preemptions
      reason: Forbidden
    # Undone before the job's own controller has seen it, a stop would free nothing.
    - expression: >-
        variables.isCaei || !variables.hadNote || !variables.isStopping
        || (variables.hasNote && (variables.wasSuspended ? variables.isSuspended : variables.growth <= 0))
        || variables.mayBypass
      message: caei is stopping this job; try again once it has stopped
      reason: Forbidden
    # Suspending a suspended job leaves no trace, so caei would resume it against its user's will.
    # Helm, and whoever applies on the server side, only send a whole manifest again.
    - expression: >-
        variables.isCaei || !variables.hasNote || !variables.isSuspended || object != oldObject
        || variables.manager == 'helm' || object.metadata.?managedFields.orValue([])
        .exists(it, it.operation == 'Apply' && it.manager == variables.manager)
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
