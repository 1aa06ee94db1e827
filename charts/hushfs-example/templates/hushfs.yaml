{{ include "hushfs.objects" . }}
